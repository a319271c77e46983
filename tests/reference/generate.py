"""Write the reference cases, the README's case list and the two complete CSV series."""

from collections.abc import Callable
from pathlib import Path

from statsmodels import datasets

from vectors import cases_linear, cases_nonlinear, cases_real_data
from vectors.case_file import Case, write_case
from vectors.catalogue import update_readme, worst_agreement

HERE = Path(__file__).resolve().parent

CASE_BUILDERS: tuple[Callable[[], Case], ...] = (
    cases_real_data.nile,
    cases_real_data.mauna_loa,
    cases_real_data.us_macro,
    cases_real_data.sunspots,
    cases_linear.irregular_particle,
    cases_linear.fixed_lag_and_forecast,
    cases_linear.ill_conditioned,
    cases_nonlinear.pendulum,
    cases_nonlinear.coordinated_turn,
    cases_nonlinear.non_additive_unicycle,
    cases_nonlinear.iterated_update,
    cases_linear.two_mode_imm,
    cases_linear.expectation_maximisation,
    cases_linear.van_loan,
    cases_linear.steady_state,
)


def write_series(directory: Path) -> None:
    directory.mkdir(exist_ok=True)
    datasets.nile.load_pandas().data.astype(int).to_csv(directory / "nile.csv", index=False)
    datasets.co2.load_pandas().data.to_csv(directory / "co2.csv", index_label="date")


def main() -> None:
    cases = []
    for build in CASE_BUILDERS:
        case = build()
        size = write_case(case, HERE / "cases").stat().st_size
        worst = max(worst_agreement(run) for run in case.runs.values())
        print(f"{case.name:28} {size / 1000:6.1f} kB  worst agreement {worst:.1e}")
        cases.append(case)
    update_readme(HERE / "README.md", cases)
    write_series(HERE.parents[1] / "examples" / "data")


if __name__ == "__main__":
    main()
