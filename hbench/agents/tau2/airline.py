"""The tools of τ²-bench's airline domain. The wording of their results is the benchmark's."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypedDict

import msgspec

from hbench.agents.tau2.records import Calculator, Database, Domain, Record, Table, in_order, tool
from hbench.agents.tools import Refusal


class Leg(TypedDict):
    flight_number: str
    date: str


class Passenger(TypedDict):
    first_name: str
    last_name: str
    dob: str


class Payment(TypedDict):
    payment_id: str
    amount: int


Cabin = Literal["business", "economy", "basic_economy"]
FlightType = Literal["round_trip", "one_way"]
Insurance = Literal["yes", "no"]
UserId = Annotated[str, "The user's id, as in 'sara_doe_496'."]
ReservationId = Annotated[str, "The reservation's id, as in 'ZFA04Y'."]
Airport = Annotated[str, "An airport's three-letter code, as in 'JFK'."]
Date = Annotated[str, "Written YYYY-MM-DD."]
PaymentId = Annotated[str, "One of the user's payment methods, as in 'credit_card_7815826'."]
PaidBags = Annotated[int, "How many of the bags are not free."]

_NOW = "2024-05-15T15:00:00"
_INSURANCE_PRICE, _BAG_PRICE = 30, 50
_NEW_RESERVATIONS = ("HATHAT", "HATHAU", "HATHAV")
_NEW_CERTIFICATES = ("certificate_3221322", "certificate_3221323", "certificate_3221324")
_AIRPORTS = {
    "SFO": "San Francisco",
    "JFK": "New York",
    "LAX": "Los Angeles",
    "ORD": "Chicago",
    "DFW": "Dallas",
    "DEN": "Denver",
    "SEA": "Seattle",
    "ATL": "Atlanta",
    "MIA": "Miami",
    "BOS": "Boston",
    "PHX": "Phoenix",
    "IAH": "Houston",
    "LAS": "Las Vegas",
    "MCO": "Orlando",
    "EWR": "Newark",
    "CLT": "Charlotte",
    "MSP": "Minneapolis",
    "DTW": "Detroit",
    "PHL": "Philadelphia",
    "LGA": "LaGuardia",
}


def _user(record: Record) -> Record:
    methods = {id: in_order(method, "source", "id") for id, method in record["payment_methods"].items()}
    for method in (method for method in methods.values() if "amount" in method):
        method["amount"] = float(method["amount"])
    return record | {"payment_methods": methods}


def _reservation(record: Record) -> Record:
    return record | {
        "flights": [in_order(flight, "flight_number") for flight in record["flights"]],
        "status": record.get("status"),
    }


class Airline(Calculator, Domain):
    name = "airline"
    tables = ("flights", "users", "reservations")

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self.flights = Table(database["flights"], dict, "Flight {} not found")
        self.users = Table(database["users"], _user, "User {} not found")
        self.reservations = Table(database["reservations"], _reservation, "Reservation {} not found")

    @tool
    def get_user_details(self, user_id: UserId) -> Record:
        """Look up a user, with their payment methods and the ids of their reservations."""
        return self.users[user_id]

    @tool
    def get_reservation_details(self, reservation_id: ReservationId) -> Record:
        """Look up a reservation."""
        return self.reservations[reservation_id]

    @tool
    def get_flight_status(self, flight_number: str, date: Date) -> str:
        """Look up whether a flight is available, on time, delayed, flying, landed or cancelled."""
        return str(self._day(flight_number, date)["status"])

    @tool
    def list_all_airports(self) -> list[Record]:
        """List the airports that are served, with their codes and cities."""
        return [{"iata": code, "city": city} for code, city in _AIRPORTS.items()]

    @tool
    def search_direct_flight(self, origin: Airport, destination: Airport, date: Date) -> list[Record]:
        """Find the direct flights between two airports on a date."""
        return list(self._offers(date, origin, destination))

    @tool
    def search_onestop_flight(self, origin: Airport, destination: Airport, date: Date) -> list[list[Record]]:
        """Find the pairs of flights that connect two airports on a date."""
        pairs = []
        for first in self._offers(date, origin, None):
            arrival = first["scheduled_arrival_time_est"]
            second_date = f"2024-05-{int(date[-2:]) + 1}" if "+1" in arrival else date
            pairs += [
                [first | {"date": date}, second | {"date": second_date}]
                for second in self._offers(second_date, first["destination"], destination)
                if second["scheduled_departure_time_est"] >= arrival
            ]
        return pairs

    @tool
    def book_reservation(
        self,
        user_id: UserId,
        origin: Airport,
        destination: Airport,
        flight_type: FlightType,
        cabin: Cabin,
        flights: list[Leg],
        passengers: list[Passenger],
        payment_methods: Annotated[list[Payment], "The amounts must add up to the whole price."],
        total_baggages: int,
        nonfree_baggages: PaidBags,
        insurance: Insurance,
    ) -> Record:
        """Book flights for one or more passengers."""
        legs, people = _as(list[Leg], flights), _as(list[Passenger], passengers)
        payments = _as(list[Payment], payment_methods)
        user = self.users[user_id]
        if (id := next((id for id in _NEW_RESERVATIONS if id not in self.reservations), None)) is None:
            raise Refusal("Too many reservations")
        reservation = {
            "reservation_id": id,
            "user_id": user_id,
            "origin": _as(str, origin),
            "destination": _as(str, destination),
            "flight_type": _as(FlightType, flight_type),
            "cabin": _as(Cabin, cabin),
            "flights": [],
            "passengers": people,
            "payment_history": payments,
            "created_at": _NOW,
            "total_baggages": _as(int, total_baggages),
            "nonfree_baggages": _as(int, nonfree_baggages),
            "insurance": _as(Insurance, insurance),
            "status": None,
        }
        reservation["flights"] = booked = [self._bookable(leg, cabin, len(people)) for leg in legs]
        each_pays = sum(flight["price"] for flight in booked) + _INSURANCE_PRICE * (insurance == "yes")
        price = each_pays * len(people) + _BAG_PRICE * nonfree_baggages
        methods = user["payment_methods"]
        for payment in payments:
            if (method := methods.get(payment["payment_id"])) is None:
                raise Refusal(f"Payment method {payment['payment_id']} not found")
            if "amount" in method and method["amount"] < payment["amount"]:
                raise Refusal(f"Not enough balance in payment method {payment['payment_id']}")
        if (paid := sum(payment["amount"] for payment in payments)) != price:
            raise Refusal(f"Payment amount does not add up, total price is {price}, but paid {paid}")

        for payment in payments:
            method = methods[payment["payment_id"]]
            if method["source"] == "gift_card":
                method["amount"] -= payment["amount"]
            elif method["source"] == "certificate":
                del methods[payment["payment_id"]]
        for leg in legs:
            self._day(**leg)["available_seats"][cabin] -= len(people)
        self.reservations[id] = reservation
        user["reservations"].append(id)
        return reservation

    @tool
    def cancel_reservation(self, reservation_id: ReservationId) -> Record:
        """Cancel a whole reservation."""
        reservation = self.reservations[reservation_id]
        payments = reservation["payment_history"]
        payments += [payment | {"amount": -payment["amount"]} for payment in payments]
        reservation["status"] = "cancelled"
        return reservation

    @tool
    def update_reservation_flights(
        self,
        reservation_id: ReservationId,
        cabin: Cabin,
        flights: Annotated[list[Leg], "ALL the flights of the new reservation, those that stay included."],
        payment_id: PaymentId,
    ) -> Record:
        """Change the flights or the cabin of a reservation."""
        legs, reservation = _as(list[Leg], flights), self.reservations[reservation_id]
        people, old = len(reservation["passengers"]), reservation["flights"]
        held = {(each["flight_number"], each["date"]): each for each in old if cabin == reservation["cabin"]}
        new = [
            held.get((leg["flight_number"], leg["date"])) or self._bookable(leg, cabin, people)
            for leg in legs
        ]
        difference = sum(flight["price"] for flight in new) - sum(flight["price"] for flight in old)
        self._charge(reservation, payment_id, difference * people)
        reservation |= {"flights": new, "cabin": cabin}
        return reservation

    @tool
    def update_reservation_baggages(
        self,
        reservation_id: ReservationId,
        total_baggages: int,
        nonfree_baggages: PaidBags,
        payment_id: PaymentId,
    ) -> Record:
        """Set the numbers of bags on a reservation."""
        reservation = self.reservations[reservation_id]
        self._charge(
            reservation, payment_id, _BAG_PRICE * max(0, nonfree_baggages - reservation["nonfree_baggages"])
        )
        reservation |= {"total_baggages": total_baggages, "nonfree_baggages": nonfree_baggages}
        return reservation

    @tool
    def update_reservation_passengers(
        self, reservation_id: ReservationId, passengers: list[Passenger]
    ) -> Record:
        """Replace the passengers of a reservation with as many others."""
        people, reservation = _as(list[Passenger], passengers), self.reservations[reservation_id]
        if len(people) != len(reservation["passengers"]):
            raise Refusal("Number of passengers does not match")
        reservation["passengers"] = people
        return reservation

    @tool
    def send_certificate(self, user_id: UserId, amount: int) -> str:
        """Give a user a travel certificate. Take care: it is money."""
        methods = self.users[user_id]["payment_methods"]
        if (id := next((id for id in _NEW_CERTIFICATES if id not in methods), None)) is None:
            raise Refusal("Too many certificates")
        methods[id] = {"source": "certificate", "id": id, "amount": _as(float, amount)}
        return f"Certificate {id} added to user {user_id} with amount {amount}."

    def _day(self, flight_number: str, date: str) -> Record:
        days: dict[str, Record] = self.flights[flight_number]["dates"]
        if date not in days:
            raise Refusal(f"Flight {flight_number} not found on date {date}")
        return days[date]

    def _offers(self, date: str, origin: str | None, destination: str | None) -> Iterator[Record]:
        for flight in self.flights.scan():
            on_route = origin in (None, flight["origin"]) and destination in (None, flight["destination"])
            if on_route and (day := flight["dates"].get(date)) and day["status"] == "available":
                yield {
                    **{key: flight[key] for key in ("flight_number", "origin", "destination")},
                    "status": "available",
                    **{
                        key: flight[key]
                        for key in ("scheduled_departure_time_est", "scheduled_arrival_time_est")
                    },
                    "date": None,
                    **{key: day[key] for key in ("available_seats", "prices")},
                }

    def _bookable(self, leg: Leg, cabin: str, people: int) -> Record:
        """The leg as a reservation holds it, at today's fare."""
        number, day = leg["flight_number"], self._day(**leg)
        if day["status"] != "available":
            raise Refusal(f"Flight {number} not available on date {leg['date']}")
        if day["available_seats"][cabin] < people:
            raise Refusal(f"Not enough seats on flight {number}")
        route = {key: self.flights[number][key] for key in ("flight_number", "origin", "destination")}
        return route | {"date": leg["date"], "price": day["prices"][cabin]}

    def _charge(self, reservation: Record, payment_id: str, amount: int) -> None:
        method = self.users[reservation["user_id"]]["payment_methods"].get(payment_id)
        if method is None:
            raise Refusal("Payment method not found")
        if method["source"] == "certificate":
            raise Refusal("Certificate cannot be used to update reservation")
        if method["source"] == "gift_card":
            if method["amount"] < amount:
                raise Refusal("Gift card balance is not enough")
            method["amount"] -= amount
        if amount:
            reservation["payment_history"].append({"payment_id": payment_id, "amount": _as(int, amount)})


def _as(kind: Any, value: Any) -> Any:
    """The value as `kind`, without keys that it does not have. The benchmark, too, reads "5" as 5."""
    converted = msgspec.convert(value, kind, strict=False)
    if isinstance(converted, list):
        [item] = kind.__args__
        return [{key: each[key] for key in item.__annotations__} for each in converted]
    return converted
