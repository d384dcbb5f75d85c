package sheet

import "flag"

// Flags defines the flags that this package's errors name.
func (f *Format) Flags(set *flag.FlagSet) {
	set.StringVar(&f.Encoding, "encoding", "utf-8", "the `name` of the file's encoding, unless it has a byte-order mark")
	set.StringVar(&f.Delimiter, "delimiter", "", "the `character` between values, or \"tab\" (default: the header's)")
	set.IntVar(&f.Skip, "skip", 0, "pass over `N` lines above the header")
}
