from nestedcc.cli.main import program

program()
