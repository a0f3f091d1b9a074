from streamod.cli import main

main()
