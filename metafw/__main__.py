from metafw.cli import main

main()
