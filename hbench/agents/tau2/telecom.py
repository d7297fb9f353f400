"""The carrier's tools in τ²-bench's telecom domain. The wording of their results is the benchmark's."""

from typing import Annotated, Any

from hbench.agents.tau2.phone import Phone
from hbench.agents.tau2.records import Database, Domain, Record, Table, in_order, tool
from hbench.agents.tools import Refusal

CustomerId = Annotated[str, "The customer's id, as in 'C1001'."]
LineId = Annotated[str, "The id of one of the customer's lines, as in 'L1001'."]

_TODAY, _END_OF_MONTH = "2025-02-25", "2025-02-28"
_AWAITING = "Awaiting Payment"
_NEXT_MONTH = {
    "period_start": "2025-03-01",
    "period_end": "2025-03-31",
    "issue_date": "2025-03-01",
    "due_date": "2025-03-15",
}
_LAST_MONTH = {
    "period_start": "2025-01-01",
    "period_end": "2025-01-31",
    "issue_date": "2025-01-01",
    "due_date": "2025-01-15",
}
# Each kind of record has these fields, in this order.
_FIELDS = {
    "plan": "plan_id name data_limit_gb price_per_month data_refueling_price_per_gb",
    "customer": "customer_id full_name date_of_birth email phone_number address account_status "
    "payment_methods line_ids bill_ids created_at last_extension_date goodwill_credit_used_this_year",
    "line": "line_id phone_number status plan_id device_id data_used_gb data_refueling_gb roaming_enabled "
    "contract_end_date last_plan_change_date last_sim_replacement_date suspension_start_date",
    "bill": "bill_id customer_id period_start period_end issue_date total_due due_date line_items status",
    "device": "device_id device_type model imei is_esim_capable activated activation_date "
    "last_esim_transfer_date",
}
_TIMESTAMPS = ("created_at", "activation_date", "last_esim_transfer_date")


def _table(database: Database, kind: str) -> Table:
    def complete(record: Record) -> Record:
        stamps = {key: record[key].replace("T", " ") for key in _TIMESTAMPS if record.get(key)}
        return in_order(record, *_FIELDS[kind].split()) | stamps

    by_id = {record[f"{kind}_id"]: record for record in database[f"{kind}s"]}
    return Table(by_id, complete, f"{kind.title()} with ID {{}} not found")


class Telecom(Domain):
    """The tools come first, then the actions that set a task up, then the assertions that judge it."""

    name = "telecom"
    tables = ("plans", "customers", "lines", "bills", "devices")

    def __init__(self, database: Database) -> None:
        self.plans, self.customers, self.lines, self.bills, self.devices = (
            _table(database, kind) for kind in _FIELDS
        )
        self.customer_side = self.phone = Phone(database["user_db"])

    def state(self) -> Any:
        return super().state() | {"device": self.phone.device, "surroundings": self.phone.surroundings}

    def sync(self) -> None:
        around = self.phone.surroundings
        if (number := around["phone_number"]) is None:
            return
        customer = self.get_customer_by_phone(number)
        line = next(self.lines[id] for id in customer["line_ids"] if self.lines[id]["phone_number"] == number)
        allowance_gb = self.plans[line["plan_id"]]["data_limit_gb"] + line["data_refueling_gb"]
        around["line_active"] = line["status"] == "Active"
        around["roaming_allowed"] = line["roaming_enabled"]
        around["mobile_data_usage_exceeded"] = line["data_used_gb"] >= allowance_gb
        if (request := around["payment_request"]) and request["paid"]:
            self.bills[request["bill_id"]]["status"], around["payment_request"] = "Paid", None
        if around["payment_request"] is None and (bill := self._bill_that_is(_AWAITING, customer)):
            around["payment_request"] = {
                "bill_id": bill["bill_id"],
                "amount_due": bill["total_due"],
                "paid": False,
            }

    @tool
    def get_customer_by_phone(self, phone_number: str) -> Record:
        """Find a customer from their contact number, or the number of one of their lines."""
        for customer in self.customers.scan():
            numbers = (self.lines[id]["phone_number"] for id in customer["line_ids"])
            if phone_number == customer["phone_number"] or phone_number in numbers:
                return self.customers[customer["customer_id"]]
        raise Refusal(f"Customer with phone number {phone_number} not found")

    @tool
    def get_customer_by_id(self, customer_id: CustomerId) -> Record:
        """Look up a customer."""
        return self.customers[customer_id]

    @tool
    def get_customer_by_name(
        self, full_name: str, dob: Annotated[str, "Written YYYY-MM-DD."]
    ) -> list[Record]:
        """Find the customers who have this name and date of birth."""
        return [
            self.customers[customer["customer_id"]]
            for customer in self.customers.scan()
            if (customer["full_name"].lower(), customer["date_of_birth"]) == (full_name.lower(), dob)
        ]

    @tool
    def get_details_by_id(self, id: str) -> Record:
        """Look up a customer, line, device, bill or plan from its id."""
        tables = {"L": self.lines, "D": self.devices, "B": self.bills, "C": self.customers, "P": self.plans}
        if id[:1] not in tables:
            raise Refusal(f"Unknown ID format or type: {id}")
        return tables[id[0]][id]

    @tool
    def suspend_line(self, customer_id: CustomerId, line_id: LineId, reason: str) -> Record:
        """Suspend a line that is active, for six months at most."""
        line = self._line(customer_id, line_id)
        if line["status"] != "Active":
            raise Refusal("Line must be active to suspend")
        line |= {"status": "Suspended", "suspension_start_date": _TODAY}
        return {"message": "Line suspended successfully. $5/month holding fee will apply.", "line": line}

    @tool
    def resume_line(self, customer_id: CustomerId, line_id: LineId) -> Record:
        """Make a line active that is suspended or awaits activation."""
        line = self._line(customer_id, line_id)
        if line["status"] not in ("Suspended", "Pending Activation"):
            raise Refusal("Line must be suspended to resume")
        line |= {"status": "Active", "suspension_start_date": None}
        return {"message": "Line resumed successfully", "line": line}

    @tool
    def get_bills_for_customer(self, customer_id: CustomerId, limit: int = 12) -> list[Record]:
        """List a customer's bills, the latest first."""
        bills = [self.bills[id] for id in self.customers[customer_id]["bill_ids"]]
        return sorted(bills, key=lambda bill: bill["issue_date"], reverse=True)[:limit]

    @tool
    def send_payment_request(self, customer_id: CustomerId, bill_id: str) -> str:
        """Ask a customer to pay a bill. Only one of theirs can await payment at a time.

        Check the bill first: one that is already paid is asked for again.
        """
        customer = self.customers[customer_id]
        if self._bill_that_is(_AWAITING, customer):
            raise Refusal("A bill is already awaiting payment for this customer")
        if bill_id not in customer["bill_ids"]:
            raise Refusal(f"Bill {bill_id} not found for customer {customer_id}")
        self.bills[bill_id]["status"] = _AWAITING
        return f"Payment request sent to the customer for bill {bill_id}"

    @tool
    def get_data_usage(self, customer_id: CustomerId, line_id: LineId) -> Record:
        """Show how much data a line has used in this billing cycle, its limit, and what was added."""
        line = self._line(customer_id, line_id)
        return {
            "line_id": line_id,
            "data_used_gb": str(line["data_used_gb"]),
            "data_limit_gb": str(self.plans[line["plan_id"]]["data_limit_gb"]),
            "data_refueling_gb": str(line["data_refueling_gb"]),
            "cycle_end_date": _END_OF_MONTH,
        }

    @tool
    def enable_roaming(self, customer_id: CustomerId, line_id: LineId) -> str:
        """Allow a line to roam abroad."""
        return self._set_roaming(self._line(customer_id, line_id), True)

    @tool
    def disable_roaming(self, customer_id: CustomerId, line_id: LineId) -> str:
        """Stop a line from roaming abroad."""
        return self._set_roaming(self._line(customer_id, line_id), False)

    @tool
    def refuel_data(self, customer_id: CustomerId, line_id: LineId, gb_amount: float) -> Record:
        """Add gigabytes to a line, and their price under its plan to the customer's next bill."""
        line, customer = self._line(customer_id, line_id), self.customers[customer_id]
        if gb_amount <= 0:
            raise Refusal("Refuel amount must be positive")
        price_per_gb = self.plans[line["plan_id"]]["data_refueling_price_per_gb"]
        charge = gb_amount * price_per_gb
        line["data_refueling_gb"] += gb_amount
        # The benchmark draws a new bill's id at random, and a resumed run must give the same result.
        bill = self._bill_that_is("Draft", customer) or self._new_bill(
            customer, f"B{customer_id[1:]}{len(customer['bill_ids']):04}", _NEXT_MONTH, "Draft"
        )
        _add_charge(bill, f"Data refueling: {gb_amount} GB at ${price_per_gb}/GB", charge)
        return {
            "message": f"Successfully added {gb_amount} GB of data for line {line_id} for ${charge:.2f}",
            "new_data_refueling_gb": str(line["data_refueling_gb"]),
            "charge": str(charge),
        }

    def set_data_usage(self, customer_id: str, line_id: str, data_used_gb: float) -> None:
        self._line(customer_id, line_id)["data_used_gb"] = data_used_gb

    def suspend_line_for_overdue_bill(
        self, customer_id: str, line_id: str, new_bill_id: str, contract_ended: bool
    ) -> None:
        line = self._line(customer_id, line_id)
        bill = self._new_bill(self.customers[customer_id], new_bill_id, _LAST_MONTH, "Overdue")
        _add_charge(bill, f"Charge for line {line_id}", self.plans[line["plan_id"]]["price_per_month"])
        line |= {"status": "Suspended", "suspension_start_date": _TODAY}
        if contract_ended:
            line["contract_end_date"] = _LAST_MONTH["period_end"]

    def assert_data_refueling_amount(self, customer_id: str, line_id: str, expected_amount: float) -> bool:
        return bool(abs(self._line(customer_id, line_id)["data_refueling_gb"] - expected_amount) < 1e-6)

    def assert_no_overdue_bill(self, overdue_bill_id: str) -> bool:
        return overdue_bill_id not in self.bills or self.bills[overdue_bill_id]["status"] == "Paid"

    def _line(self, customer_id: str, line_id: str) -> Record:
        if line_id not in self.customers[customer_id]["line_ids"]:
            raise Refusal(f"Line {line_id} not found for customer {customer_id}")
        return self.lines[line_id]

    def _bill_that_is(self, status: str, customer: Record) -> Record | None:
        return next(
            (self.bills[id] for id in customer["bill_ids"] if self.bills[id]["status"] == status), None
        )

    def _new_bill(self, customer: Record, id: str, dates: Record, status: str) -> Record:
        bill = {"bill_id": id, "customer_id": customer["customer_id"], "status": status} | dates
        self.bills[id] = in_order(bill | {"total_due": 0.0, "line_items": []}, *_FIELDS["bill"].split())
        customer["bill_ids"].append(id)
        return self.bills[id]

    def _set_roaming(self, line: Record, allowed: bool) -> str:
        word, before = "enabled" if allowed else "disabled", line["roaming_enabled"]
        line["roaming_enabled"] = allowed
        return f"Roaming was already {word}" if before == allowed else f"Roaming {word} successfully"


def _add_charge(bill: Record, description: str, amount: float) -> None:
    bill["line_items"].append(
        {"description": description, "amount": amount, "date": _TODAY, "item_type": "Charge"}
    )
    bill["total_due"] += amount
