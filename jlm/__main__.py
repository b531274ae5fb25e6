from jlm.cli import main

raise SystemExit(main())
