"""The tools of τ²-bench's retail domain. The wording of their results is the benchmark's."""

import json
from collections import Counter
from typing import Annotated

from hbench.agents.tau2.records import Calculator, Database, Domain, Record, Table, copied, in_order, tool
from hbench.agents.tools import Refusal

OrderId = Annotated[str, "The order's id, which starts with '#', as in '#W0000000'."]
UserId = Annotated[str, "The user's id, as in 'sara_doe_496'."]
ItemIds = Annotated[
    list[str], "Ids of items in the order, as in '1008292230'. An id may occur several times."
]
NewItemIds = Annotated[list[str], "For each of item_ids, in the same order, an item of the same product."]
MethodId = Annotated[str, "The payment method to charge or refund, as in 'gift_card_0000000'."]
SecondLine = Annotated[str, "The address's second line, or '' for none."]

_LATER_FIELDS = (
    *("cancel_reason", "exchange_items", "exchange_new_items", "exchange_payment_method_id"),
    *("exchange_price_difference", "return_items", "return_payment_method_id"),
)


def _order(record: Record) -> Record:
    return record | {name: record.get(name) for name in _LATER_FIELDS}


def _user(record: Record) -> Record:
    methods = {id: in_order(method, "source", "id") for id, method in record["payment_methods"].items()}
    return record | {"payment_methods": methods}


class Retail(Calculator, Domain):
    name = "retail"
    tables = ("products", "users", "orders")

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self.products = Table(database["products"], dict, "Product not found")
        self.users = Table(database["users"], _user, "User not found")
        self.orders = Table(database["orders"], _order, "Order not found")

    @tool
    def find_user_id_by_email(self, email: str) -> str:
        """Find a user's id from their email address."""
        for user in self.users.scan():
            if user["email"].lower() == email.lower():
                return str(user["user_id"])
        raise Refusal("User not found")

    @tool
    def find_user_id_by_name_zip(self, first_name: str, last_name: str, zip: str) -> str:
        """Find a user's id from their name and zip code. Use it if their email is unknown or finds nobody."""
        wanted = first_name.lower(), last_name.lower(), zip
        for user in self.users.scan():
            name = user["name"]
            if (name["first_name"].lower(), name["last_name"].lower(), user["address"]["zip"]) == wanted:
                return str(user["user_id"])
        raise Refusal("User not found")

    @tool
    def get_order_details(self, order_id: OrderId) -> Record:
        """Look up an order, with its status."""
        return self.orders[order_id]

    @tool
    def get_user_details(self, user_id: UserId) -> Record:
        """Look up a user, with their payment methods and the ids of their orders."""
        return self.users[user_id]

    @tool
    def get_product_details(self, product_id: Annotated[str, "Not an item's id."]) -> Record:
        """Look up a product, with the price and availability of each of its items."""
        return self.products[product_id]

    @tool
    def get_item_details(self, item_id: Annotated[str, "Not a product's id."]) -> Record:
        """Look up the options, price and availability of one item."""
        for product in self.products.scan():
            if item_id in product["variants"]:
                return dict(product["variants"][item_id])
        raise Refusal("Item not found")

    @tool
    def list_all_product_types(self) -> str:
        """List the name and id of every product. Each has several items, which differ in their options."""
        return json.dumps({each["name"]: each["product_id"] for each in self.products.scan()}, sort_keys=True)

    @tool
    def cancel_pending_order(
        self, order_id: OrderId, reason: Annotated[str, "Either 'no longer needed' or 'ordered by mistake'."]
    ) -> Record:
        """Cancel an order that is still pending, once the user has heard the details and said yes.

        A gift card is refunded at once, and any other method in 5 to 7 business days.
        """
        order = self.orders[order_id]
        if order["status"] != "pending":
            raise Refusal("Non-pending order cannot be cancelled")
        if reason not in ("no longer needed", "ordered by mistake"):
            raise Refusal("Invalid reason")
        for paid in list(order["payment_history"]):
            self._move_money(order, "refund", paid["amount"], paid["payment_method_id"])
        order |= {"status": "cancelled", "cancel_reason": reason}
        return order

    @tool
    def modify_pending_order_address(
        self,
        order_id: OrderId,
        address1: str,
        address2: SecondLine,
        city: str,
        state: str,
        country: str,
        zip: str,
    ) -> Record:
        """Change where a pending order is shipped, once the user has heard the details and said yes."""
        order = self._pending(order_id)
        order["address"] = _address(address1, address2, city, country, state, zip)
        return order

    @tool
    def modify_user_address(
        self,
        user_id: UserId,
        address1: str,
        address2: SecondLine,
        city: str,
        state: str,
        country: str,
        zip: str,
    ) -> Record:
        """Change a user's default address, once they have heard the details and said yes."""
        user = self.users[user_id]
        user["address"] = _address(address1, address2, city, country, state, zip)
        return user

    @tool
    def modify_pending_order_payment(self, order_id: OrderId, payment_method_id: MethodId) -> Record:
        """Change how a pending order is paid for, once the user has heard the details and said yes."""
        order = self._pending(order_id)
        method = self._method(order, payment_method_id)
        if [each["transaction_type"] for each in order["payment_history"]] != ["payment"]:
            raise Refusal("There should be exactly one payment for a pending order")
        [paid] = order["payment_history"]
        if paid["payment_method_id"] == payment_method_id:
            raise Refusal("The new payment method should be different from the current one")
        _require_balance(method, paid["amount"], "the order")
        self._move_money(order, "payment", paid["amount"], payment_method_id)
        self._move_money(order, "refund", paid["amount"], paid["payment_method_id"])
        return order

    @tool
    def modify_pending_order_items(
        self, order_id: OrderId, item_ids: ItemIds, new_item_ids: NewItemIds, payment_method_id: MethodId
    ) -> Record:
        """Swap items of a pending order for others of the same products. It works only once for an order.

        The user must have heard the details and said yes.
        """
        order = self.orders[order_id]
        if order["status"] != "pending":
            raise Refusal("Non-pending order cannot be modified")
        if (lacking := _lacking(order, item_ids)) is not None:
            raise Refusal(f"{lacking} not found")
        if len(item_ids) != len(new_item_ids):
            raise Refusal("The number of items to be exchanged should match")
        difference, variants = self._swaps(order, item_ids, new_item_ids, may_be_same=False)
        _require_balance(self._method(order, payment_method_id), difference, "the new item")
        self._move_money(order, "payment" if difference > 0 else "refund", abs(difference), payment_method_id)
        for old_id, new_id in zip(item_ids, new_item_ids, strict=True):
            # The benchmark gives every item the last variant's price and options. Its gold states, and so
            # its published scores, have that fault.
            last = copied(variants[-1])
            _item(order, old_id).update(item_id=new_id, price=last["price"], options=last["options"])
        order["status"] = "pending (item modified)"
        return order

    @tool
    def exchange_delivered_order_items(
        self, order_id: OrderId, item_ids: ItemIds, new_item_ids: NewItemIds, payment_method_id: MethodId
    ) -> Record:
        """Exchange delivered items for others of the same products. An order allows one exchange or return.

        The user must have heard the details and said yes.
        """
        order = self.orders[order_id]
        if order["status"] != "delivered":
            raise Refusal("Non-delivered order cannot be exchanged")
        if (lacking := _lacking(order, item_ids)) is not None:
            raise Refusal(f"Number of {lacking} not found.")
        if len(item_ids) != len(new_item_ids):
            raise Refusal("The number of items to be exchanged should match.")
        difference = round(self._swaps(order, item_ids, new_item_ids, may_be_same=True)[0], 2)
        _require_balance(self._method(order, payment_method_id), difference, "the price difference")
        order |= {
            "status": "exchange requested",
            "exchange_items": sorted(item_ids),
            "exchange_new_items": sorted(new_item_ids),
            "exchange_payment_method_id": payment_method_id,
            "exchange_price_difference": difference,
        }
        return order

    @tool
    def return_delivered_order_items(
        self, order_id: OrderId, item_ids: ItemIds, payment_method_id: MethodId
    ) -> Record:
        """Start the return of delivered items, once the user has heard the details and said yes.

        They are then emailed how to send them back.
        """
        order = self.orders[order_id]
        if order["status"] != "delivered":
            raise Refusal("Non-delivered order cannot be returned")
        original = order["payment_history"][0]["payment_method_id"]
        if self._method(order, payment_method_id)["source"] != "gift_card" and payment_method_id != original:
            raise Refusal("Payment method should be the original payment method")
        if _lacking(order, item_ids) is not None:
            raise Refusal("Some item not found")
        order |= {
            "status": "return requested",
            "return_items": sorted(item_ids),
            "return_payment_method_id": payment_method_id,
        }
        return order

    def _pending(self, order_id: str) -> Record:
        order = self.orders[order_id]
        if "pending" not in order["status"]:
            raise Refusal("Non-pending order cannot be modified")
        return order

    def _method(self, order: Record, method_id: str) -> Record:
        methods: dict[str, Record] = self.users[order["user_id"]]["payment_methods"]
        if method_id not in methods:
            raise Refusal("Payment method not found")
        return methods[method_id]

    def _move_money(self, order: Record, kind: str, amount: float, method_id: str) -> None:
        method = self._method(order, method_id)
        entry = {"transaction_type": kind, "amount": float(amount), "payment_method_id": method_id}
        order["payment_history"].append(entry)
        if method["source"] == "gift_card":
            method["balance"] = round(method["balance"] + (amount if kind == "refund" else -amount), 2)

    def _swaps(
        self, order: Record, old_ids: list[str], new_ids: list[str], *, may_be_same: bool
    ) -> tuple[float, list[Record]]:
        """The new items' price less the old ones', and the new items."""
        difference, variants = 0, []
        for old_id, new_id in zip(old_ids, new_ids, strict=True):
            if old_id == new_id and not may_be_same:
                raise Refusal("The new item id should be different from the old item id")
            item = _item(order, old_id)
            if (variant := self.products[item["product_id"]]["variants"].get(new_id)) is None:
                raise Refusal("Variant not found")
            if not variant["available"]:
                raise Refusal(f"New item {new_id} not found or available")
            difference += variant["price"] - item["price"]
            variants.append(variant)
        return difference, variants


def _address(*parts: str) -> Record:
    if not all(isinstance(part, str) for part in parts):
        raise Refusal("Every part of an address must be a string")
    return dict(zip(("address1", "address2", "city", "country", "state", "zip"), parts, strict=True))


def _item(order: Record, item_id: str) -> Record:
    items: list[Record] = order["items"]
    return next(item for item in items if item["item_id"] == item_id)


def _lacking(order: Record, item_ids: list[str]) -> str | None:
    """The first id that is named more often than the order holds it."""
    held = Counter(item["item_id"] for item in order["items"])
    return next((str(id) for id in item_ids if item_ids.count(id) > held[id]), None)


def _require_balance(method: Record, amount: float, purpose: str) -> None:
    if method["source"] == "gift_card" and method["balance"] < amount:
        raise Refusal(f"Insufficient gift card balance to pay for {purpose}")
