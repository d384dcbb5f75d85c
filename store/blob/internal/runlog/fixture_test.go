package runlog_test

import (
	"archive/zip"
	"bytes"
	"flag"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/fixture"
	"github.com/durable/durable/store/blob"
)

var newFormat = flag.String("write", "", "write the fixture of a new format under this `name`, such as format2")

func folderURL(dir string) string {
	return (&url.URL{Scheme: "file", Path: filepath.ToSlash(dir)}).String()
}

func openFolder(t *testing.T, dir string) *blob.Store {
	s, err := blob.Open(t.Context(), folderURL(dir))
	require.NoError(t, err)
	return s
}

// unpack returns a new folder with the files of a fixture.
func unpack(t *testing.T, path string) string {
	archive, err := zip.OpenReader(path)
	require.NoError(t, err)
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, archive))
	require.NoError(t, archive.Close())
	return dir
}

func TestEveryFormatOpensAndFinishes(t *testing.T) {
	for _, set := range fixture.Sets() {
		path := filepath.Join(set.Folder, *newFormat+".zip")
		// A fixture that exists never changes.
		if _, err := os.Stat(path); err != nil && *newFormat != "" {
			dir := t.TempDir()
			set.Write(t, openFolder(t, dir))
			var data bytes.Buffer
			archive := zip.NewWriter(&data)
			require.NoError(t, archive.AddFS(os.DirFS(dir)))
			require.NoError(t, archive.Close())
			require.NoError(t, os.WriteFile(path, data.Bytes(), 0o600))
		}
		paths, err := filepath.Glob(filepath.Join(set.Folder, "*.zip"))
		require.NoError(t, err)
		require.NotEmpty(t, paths)
		for _, path := range paths {
			t.Run(filepath.ToSlash(path), func(t *testing.T) { set.Finish(t, openFolder(t, unpack(t, path))) })
		}
	}
}
