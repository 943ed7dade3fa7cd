from jaxpolcal.cli.main import main

main()
