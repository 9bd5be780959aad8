from coverwatch.cli import main

main()
