from tomorecon.cli import main

raise SystemExit(main())
