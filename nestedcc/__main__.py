from nestedcc.cli.main import main

main(prog_name="nestedcc")
