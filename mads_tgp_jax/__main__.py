from mads_tgp_jax.cli import main

raise SystemExit(main())
