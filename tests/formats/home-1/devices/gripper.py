from craniux import Param
from craniux.engines.devices.effectors import Gripper


class HomeGripper(Gripper):
    """Gripper"""

    port = Param("ports/gripper", "A path, a name such as COM3, or usb:VENDOR:PRODUCT[:SERIAL].")
