from tests.routes import always_compile  # noqa: F401
