package httpwire

import "strconv"

// Frame joins parts so that no other list gives the same bytes, for hashing.
// Stored IDs and keys depend on its form.
func Frame(parts ...string) []byte {
	var framed []byte
	for _, part := range parts {
		framed = strconv.AppendInt(framed, int64(len(part)), 10)
		framed = append(append(framed, ':'), part...)
	}
	return framed
}
