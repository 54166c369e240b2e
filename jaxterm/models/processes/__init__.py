"""The factors' law under both measures, and the bond prices that follow from it."""
