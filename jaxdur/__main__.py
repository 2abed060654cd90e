from jaxdur.cli import main

main()
