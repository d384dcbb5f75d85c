package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// escaper spells a name as sha256sum does. A line with an escape starts with a backslash.
var escaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// writeManifest lists the files that have a sum, and returns how many. Their names
// start with the directory as it was typed.
func (t tree) writeManifest(files []file, sums []string) (n int, err error) {
	var text bytes.Buffer
	prefix := strings.TrimRight(filepath.ToSlash(t.dir), "/") + "/"
	for i, f := range files {
		if sums[i] == "" {
			continue
		}
		rel, err := filepath.Rel(t.root, f.Path)
		if err != nil {
			return 0, err
		}
		name := prefix + filepath.ToSlash(rel)
		escaped := escaper.Replace(name)
		if escaped != name {
			text.WriteByte('\\')
		}
		fmt.Fprintf(&text, "%s  %s\n", sums[i], escaped)
		n++
	}
	if n == 0 {
		return 0, fmt.Errorf("%q has no file to hash; no manifest was written, because sha256sum refuses an empty one", t.dir)
	}
	if old, err := os.Lstat(t.manifest); err == nil {
		if db, _ := os.Stat(t.db); !old.Mode().IsRegular() || os.SameFile(old, db) {
			return 0, fmt.Errorf("%q is the database or not a plain file; give -o another name", t.manifest)
		}
	}
	return n, replaceFile(t.manifest, text.Bytes())
}

// replaceFile leaves the old file or the new one, whenever the process dies.
func replaceFile(path string, data []byte) error {
	tmp, err := os.Create(path + ".tmp")
	if err != nil {
		return err
	}
	_, err = tmp.Write(data)
	if err := errors.Join(err, tmp.Sync(), tmp.Close()); err != nil {
		return errors.Join(err, os.Remove(tmp.Name()))
	}
	return os.Rename(tmp.Name(), path)
}
