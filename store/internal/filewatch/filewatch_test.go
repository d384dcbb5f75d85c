//go:build unix

package filewatch

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAHeldFileMayChangeItsNumber(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("log", nil, 0o600))
	require.NoError(t, os.WriteFile("other", nil, 0o600))
	f, err := Hold("log")
	require.NoError(t, err)
	defer f.Close()
	expect := func(want State) {
		t.Helper()
		looked, _ := f.Look()
		glanced, _ := f.Glance(false)
		require.Equal(t, [2]State{want, want}, [2]State{looked, glanced})
	}

	f.info, err = os.Stat("other") // as if it had had another number
	require.NoError(t, err)
	expect(Same)
	require.NoError(t, os.Remove("log"))
	expect(Gone)
	require.NoError(t, os.Rename("other", "log"))
	expect(Replaced)
}
