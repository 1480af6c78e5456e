"""Superconducting magnetic energy storage: two coaxial thick coils."""
