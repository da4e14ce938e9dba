"""The lowest and highest value of an observable among states that fit equally well."""
