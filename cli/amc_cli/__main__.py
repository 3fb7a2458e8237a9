from amc_cli.main import main

main()
