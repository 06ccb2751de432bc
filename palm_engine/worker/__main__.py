from palm_engine.core.startup import lasting_imports

with lasting_imports():
    from palm_engine.runtime.worker import main

raise SystemExit(main())
