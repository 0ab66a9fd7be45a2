from cqrspark.cli import main

main()
