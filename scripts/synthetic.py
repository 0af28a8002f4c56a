"""`python -m scripts.synthetic` writes the data files in examples/. Old runs on them need the same bytes."""

from pathlib import Path

from benchmarks.problems.synthetic import flows, sales, withdrawals, write_fleet, write_flows

if __name__ == "__main__":
    example = write_flows(Path(__file__).parents[1] / "examples/synthetic_flows.csv", flows("skewed", 2500))
    example.write_text("# Synthetic daily flows from scripts/synthetic.py; no real account\n" + example.read_text())
    example = write_fleet(
        example.with_name("withdrawals.csv"), withdrawals(4, 500, 3), ["Airport", "Harbour", "Market", "Station"]
    )
    example.write_text("# Synthetic withdrawals, in thousands, from scripts/synthetic.py\n" + example.read_text())
    example = write_fleet(
        example.with_name("sales.csv"), sales(4, 364, 1), ["Coffee", "Flour", "Rice", "Tea"], "item,sold"
    )
    example.write_text("# Synthetic sales from scripts/synthetic.py\n" + example.read_text())
