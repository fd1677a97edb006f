"""All that exists only so that what an earlier release stored or offered keeps working. Any layer may ask here."""
