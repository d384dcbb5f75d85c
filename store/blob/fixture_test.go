package blob_test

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

func TestEveryFormatOpensAndFinishes(t *testing.T) {
	openFolder := func(dir string) *blob.Store {
		s, err := blob.Open(t.Context(), (&url.URL{Scheme: "file", Path: filepath.ToSlash(dir)}).String())
		require.NoError(t, err)
		return s
	}
	if *newFormat != "" {
		path, dir := filepath.Join("testdata", *newFormat+".zip"), t.TempDir()
		require.NoFileExists(t, path, "a fixture never changes")
		fixture.Write(t, openFolder(dir))
		var data bytes.Buffer
		archive := zip.NewWriter(&data)
		require.NoError(t, archive.AddFS(os.DirFS(dir)))
		require.NoError(t, archive.Close())
		require.NoError(t, os.WriteFile(path, data.Bytes(), 0o600))
	}
	paths, err := filepath.Glob(filepath.Join("testdata", "*.zip"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		archive, err := zip.OpenReader(path)
		require.NoError(t, err)
		dir := t.TempDir()
		require.NoError(t, os.CopyFS(dir, archive))
		require.NoError(t, archive.Close())
		fixture.Finish(t, openFolder(dir))
	}
}
