"""A catalytic incinerator for waste gas, and its exchanger, heater and bed as plants of their own."""
