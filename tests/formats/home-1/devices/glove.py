from craniux import Param
from craniux.engines.devices.effectors import Glove


class HomeGlove(Glove):
    """Glove"""

    port = Param("ports/glove", "A path, a name such as COM3, or usb:VENDOR:PRODUCT[:SERIAL].")
