"""The command that plans a study."""

from typing import Any

import click

from nestedcc.cli.options import WholeNumbers


@click.command()
@click.option(
    "--exposed", type=float, required=True, metavar="P", help="The share of controls who are exposed, as 0.3."
)
@click.option("--ratio", type=float, metavar="R", help="The odds or rate ratio to detect.")
@click.option("--cases", type=click.IntRange(1), metavar="N", help="The number of cases, if that is fixed.")
@click.option("--power", type=float, metavar="P", help="The power wanted.  [default: 0.8]")
@click.option("--alpha", type=float, default=0.05, show_default=True, metavar="P", help="The test's size.")
@click.option("--sides", type=click.IntRange(1, 2), default=2, show_default=True, metavar="N", help="The test's sides.")
@click.option("--controls", type=WholeNumbers(), default="1,2,3,4,5,10", show_default=True, help="For each case.")
@click.option("--matched", is_flag=True, help="Plan matched sets, as in a nested case-control study.")
@click.option("--correlation", type=float, default=0.0, metavar="R", help="Of the exposures within a set.")
@click.option("--case-cost", type=float, metavar="C", help="What a case costs.")
@click.option("--control-cost", type=float, metavar="C", help="What a control costs.")
@click.option(
    "--association",
    type=float,
    metavar="R",
    help="To judge frequency matching: the confounder's odds ratio with the exposure.",
)
@click.option("--confounder-ratio", type=float, metavar="R", help="Its rate ratio for the outcome.")
@click.option("--confounder", type=float, metavar="P", help="Its prevalence.  [default: 0.5]")
def plan(**asked: Any) -> None:
    """Work out the cases needed, the power, or the ratio that can be detected.

    Give --ratio for the cases, --cases for the ratio, or both for the power.

    \b
    Examples:
      nestedcc plan --exposed 0.3 --ratio 2 --matched
      nestedcc plan --exposed 0.05 --cases 400 --controls 1,4,10 --matched
      nestedcc plan --exposed 0.3 --ratio 2 --case-cost 900 --control-cost 100
    """
    from nestedcc.report.planning_text import Plan, describe_plan

    click.echo(describe_plan(Plan(**asked)))
