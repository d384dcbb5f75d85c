package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// tree is a directory to hash.
type tree struct {
	// dir is the directory as it was typed, and root the same without links or dots.
	dir, root string
	// db and manifest are this program's own files, which may be inside the directory.
	db, manifest string
}

// file is the input of a step. Its size and time show whether a checkpoint still holds.
type file struct {
	Path          string
	Size, ModTime int64
}

func newTree(dir, db, manifest string) (tree, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return tree{}, fmt.Errorf("%q: %w", dir, cause(err))
	}
	if !info.IsDir() {
		return tree{}, fmt.Errorf("%q is not a directory", dir)
	}
	root, err := filepath.EvalSymlinks(dir)
	if err == nil && !filepath.IsAbs(root) {
		var here string
		if here, err = os.Getwd(); err == nil {
			root, err = filepath.EvalSymlinks(here + string(filepath.Separator) + root)
		}
	}
	return tree{dir, root, db, manifest}, err
}

// list returns the regular files, as "find -type f" does: it follows no link. What
// cannot be read is a problem, and does not stop the rest.
func (t tree) list() (files []file, problems []error) {
	own := t.ownFiles()
	_ = filepath.WalkDir(t.root, func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		switch {
		case err != nil:
			problems = append(problems, fmt.Errorf("%q: %w", path, cause(err)))
		case slices.ContainsFunc(own, func(o fs.FileInfo) bool { return os.SameFile(o, info) }):
			if info.IsDir() {
				return fs.SkipDir
			}
		case info.Mode().IsRegular():
			files = append(files, file{path, info.Size(), info.ModTime().UnixNano()})
		}
		return nil
	})
	return files, problems
}

func (t tree) ownFiles() (own []fs.FileInfo) {
	db := t.db
	if target, err := filepath.EvalSymlinks(db); err == nil {
		db = target
	}
	for _, path := range []string{db, db + "-wal", db + "-shm", db + "-owners", t.manifest, t.manifest + ".tmp"} {
		if info, err := os.Stat(path); err == nil {
			own = append(own, info)
		}
	}
	return own
}

// cause drops the path from an error, because a raw name could drive the terminal.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Err != nil {
		return pathErr.Err
	}
	return err
}
