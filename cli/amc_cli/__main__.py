from amc_cli.main import main

if __name__ == "__main__":  # the lab's worker processes import this module too
    main()
