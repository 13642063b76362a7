from tomorecon.cli import run

run()
