"""Parameters, validation and fitted attributes. No iteration maths lives here."""
