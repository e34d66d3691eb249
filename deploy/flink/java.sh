#!/usr/bin/env bash
# Run `java` with Flink and Beam's Flink runner on its class path, fetching their jars with Maven the first time.
# Needs a JDK, 17 or later. JAVA_OPTS holds the JVM's settings.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

if ! cmp -s "$here/pom.xml" "$here/target/fetched.xml"; then
    echo "Fetching Beam's Flink runner with Maven" >&2
    rm -rf "$here/target/lib"
    mvn --batch-mode --quiet --file "$here/pom.xml" dependency:copy-dependencies >&2
    cp "$here/pom.xml" "$here/target/fetched.xml"
fi

# Flink's serialisers reach into these.
opens=()
for package in lang net io nio time util util.concurrent util.concurrent.atomic util.concurrent.locks; do
    opens+=("--add-opens=java.base/java.$package=ALL-UNNAMED")
done
read -ra options <<< "${JAVA_OPTS:--Dorg.slf4j.simpleLogger.defaultLogLevel=warn}"

exec java "${opens[@]}" "${options[@]}" -cp "$here/target/lib/*" "$@"
