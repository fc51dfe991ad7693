"""`fit_vortons`: vortons from measured velocities."""
