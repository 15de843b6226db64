"""The command plan, which computes sample size and power."""

from typing import Any

import click

from nestedcc.cli.console import echo
from nestedcc.cli.options import Command, WholeNumbers


@click.command(cls=Command)
@click.option("--exposed", type=float, required=True, metavar="P", help="The proportion of controls exposed, e.g. 0.3.")
@click.option("--ratio", type=float, metavar="R", help="The odds ratio or rate ratio (hazard ratio) to detect.")
@click.option("--cases", type=click.IntRange(1), metavar="N", help="The number of cases, if that is fixed.")
@click.option("--power", type=float, metavar="P", help="The required power.  [default: 0.8]")
@click.option("--alpha", type=float, default=0.05, metavar="P", help="The significance level of the test.")
@click.option("--sides", type=click.IntRange(1, 2), default=2, metavar="N", help="Use a one-sided or two-sided test.")
@click.option("--controls", type=WholeNumbers(), default="1,2,3,4,5,10", help="The numbers of controls per case.")
@click.option("--matched", is_flag=True, help="Plan matched sets, as in a nested case-control study.")
@click.option("--correlation", type=float, default=0.0, metavar="R", help="The correlation of exposure within a set.")
@click.option("--case-cost", type=float, metavar="C", help="The cost of one case.")
@click.option("--control-cost", type=float, metavar="C", help="The cost of one control.")
@click.option("--association", type=float, metavar="R", help="The confounder's odds ratio with the exposure.")
@click.option("--confounder-ratio", type=float, metavar="R", help="The confounder's rate ratio for the outcome.")
@click.option("--confounder", type=float, metavar="P", help="The confounder's prevalence.  [default: 0.5]")
def plan(**options: Any) -> None:
    """Compute the sample size, the power, or the detectable ratio.

    Give --ratio to get the number of cases needed, --cases to get the detectable ratio, or both to get the
    power. To assess frequency matching on a confounder, give --association and --confounder-ratio with --ratio.

    \b
    Examples:
      nestedcc plan --exposed 0.3 --ratio 2 --matched
      nestedcc plan --exposed 0.05 --cases 400 --controls 1,4,10 --matched
      nestedcc plan --exposed 0.3 --ratio 2 --case-cost 900 --control-cost 100
    """
    from nestedcc.report.planning_text import Plan, describe_plan

    echo(describe_plan(Plan(**options)))
