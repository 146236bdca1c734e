"""The hardware of the at-home system: its serial protocols, a simulated subject, and an emulator of each device."""
