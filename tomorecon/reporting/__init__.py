"""What a run has decided and found, as data, and the sentences that are made of them in the end."""
