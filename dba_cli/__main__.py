from dba_cli.commands import main

main(prog_name="dba")
