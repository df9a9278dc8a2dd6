from bierctl.cli.main import main

main()
