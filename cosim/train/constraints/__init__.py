"""What training must keep: minimum damping, the pace of the consensus, a certificate, a mileage budget."""
