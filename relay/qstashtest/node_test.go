package qstashtest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

type object = map[string]any

// call names a method as "publish", "dlq.retry" or, on the queue orders, "queue:orders.pause".
type call struct {
	Method  string `json:"method"`
	Request any    `json:"request"`
}

type result struct {
	Value  json.RawMessage
	Error  string
	Status int
}

var install = sync.OnceValue(func() error {
	// npm writes this file last, so a broken install is made again.
	if _, err := os.Stat("node_modules/.package-lock.json"); err == nil {
		return nil
	}
	if out, err := exec.Command("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund").CombinedOutput(); err != nil {
		return fmt.Errorf("npm ci: %w\n%s", err, out)
	}
	return nil
})

// official makes calls through a Client or a Receiver with the given configuration.
func official(t *testing.T, config object, calls ...call) (results []result) {
	t.Helper()
	for _, tool := range []string{"node", "npm"} {
		_, err := exec.LookPath(tool)
		if err != nil && os.Getenv("CI") == "" {
			t.Skipf("%s is not installed", tool)
		}
		require.NoError(t, err)
	}
	require.NoError(t, install())

	input, err := json.Marshal(object{"config": config, "calls": calls})
	require.NoError(t, err)
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "node", "client.mjs")
	// A developer's own QStash settings must not send the calls anywhere else.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.Contains(v, "QSTASH_") || strings.HasPrefix(v, "UPSTASH_") })
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &stderr
	output, err := cmd.Output()
	require.NoError(t, err, stderr.String())
	require.NoError(t, json.Unmarshal(output, &results))
	require.Len(t, results, len(calls))
	return results
}
