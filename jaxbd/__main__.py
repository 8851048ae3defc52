from jaxbd.cli.main import main

main()
