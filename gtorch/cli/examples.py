"""The examples with which each command's help starts."""

COMMANDS_THAT_NAME_COLUMNS = ("fit", "prevalence", "inspect")
QUOTING_ADVICE = (
    "Quote a name with spaces: --result 'Test result'. In a formula, add backticks: --formula '`Age group` + sex'."
)
EXAMPLES = {
    "fit": [
        "lab.csv --pool pool --retest retest --se 0.95 --sp 0.98 --report report.html",
        "lab.csv --pool pool --formula 'age + C(clinic)' --lam 0 --se 0.95 --sp 0.98 --table table.xlsx",
    ],
    "prevalence": [
        "traps.csv --size mosquitoes --se 1 --sp 1 --per 1000",
        "traps.csv --size mosquitoes --by 'week(collected)' --se 1 --sp 1 --plot weekly.png",
    ],
    "inspect": ["traps.csv", "traps.csv --size mosquitoes"],
    "plan": [
        "--prevalence 0.02 --se 0.95 --sp 0.99",
        "--protocol master-pool:size=10 --prevalence 0.02 --half-width 0.005 --se 1 --sp 1",
    ],
    "demo": ["--report report.html"],
    "summary": ["fit.nc --choose bic"],
    "predict": ["fit.nc new.csv --refit --out risks.csv"],
    "simulate": ["--protocol dorfman:size=5 --coef -3,1,0 --n 2000 --se 0.95 --sp 0.98 --out made"],
    "study": ["--protocol dorfman:size=5 --coef -3,1,0 --n 1000 --se 0.95 --sp 0.98 --replicates 20"],
    "paper": ["--out paper --replicates 100"],
    "protocols": ["dilution --check"],
    "benchmark": ["--device cuda", "--device cuda --n 1000000 --only dorfman"],
}


def help_with_examples(command: str, description: str) -> str:
    """Return a command's help as Markdown: its examples, its description, and how to quote a column's name."""
    examples = "\n".join(f"gtorch {command} {arguments}" for arguments in EXAMPLES[command])
    paragraphs = ["Examples:", f"```\n{examples}\n```", description]
    if command in COMMANDS_THAT_NAME_COLUMNS:
        paragraphs.append(QUOTING_ADVICE.replace("`", "\\`"))  # Markdown would swallow the backticks
    return "\n\n".join(paragraphs)
