"""``python -m daskwfcm`` runs the command."""

from daskwfcm.cli import main

if __name__ == "__main__":
    main(prog_name="daskwfcm")
