from craniux import Param
from craniux.engines.acquisition.telemeter import Telemeter


class HomeTelemeter(Telemeter):
    """Implant"""

    port = Param("ports/telemeter", "A path, a name such as COM3, or usb:VENDOR:PRODUCT[:SERIAL].")
