from hbench.models.transports.endpoint import Endpoint
from hbench.models.transports.general import GeneralTransport
from hbench.models.transports.thin import ThinTransport


def transport_to(endpoint: Endpoint) -> ThinTransport | GeneralTransport:
    """Only aiohttp goes through a proxy."""
    return GeneralTransport(endpoint) if endpoint.proxy else ThinTransport(endpoint)
