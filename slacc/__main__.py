from slacc.cli import main

main()
