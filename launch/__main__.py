from wsmimo.launch.cli import main

main()
