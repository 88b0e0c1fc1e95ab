package bedtest

import (
	"os/exec"
	"strings"
	"testing"
)

// ReleasedCES returns the path of the gateway that users have. It is built once, into bin/.
func ReleasedCES(t testing.TB) string {
	t.Helper()
	const script = `cd "$(dirname "$(go env GOMOD)")"; mkdir -p bin; binary="$PWD/bin/ces-$0"
		exec 9>"$binary.lock"; flock 9
		if [ ! -x "$binary" ]; then
			git archive "$0" | tar -xC "$1"
			(cd "$1"; CGO_ENABLED=0 go build -buildvcs=false -o "$binary" ./cmd/ces)
		fi
		printf %s "$binary"`
	var said strings.Builder // such as the modules that go has downloaded
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script, Released, t.TempDir())
	cmd.Stderr = &said
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("building the release: %v\n%s", err, &said)
	}
	return string(out)
}
