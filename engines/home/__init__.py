"""Grasping from an implant at home (Davis et al. 2022), with its hardware and an emulator of each device."""
