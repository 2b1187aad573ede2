# For `pgxn install`. Building takes Rust, and installing does not, so that it can run as another user.
PG_CONFIG ?= pg_config

all:
	rm -rf target/staged
	cargo xtask install --pg-config "$(PG_CONFIG)" --stage target/staged

install:
	target/staged/install.sh "$(PG_CONFIG)"

clean:
	cargo clean

.PHONY: all install clean
