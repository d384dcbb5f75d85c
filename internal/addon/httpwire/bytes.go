package httpwire

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"unicode/utf8"
)

// Bytes survive JSON whatever they hold. Text is stored as a string, which people
// can read in the database, and the rest as {"base64": "..."}. Either form is at
// most one and a half times their length, and a few bytes.
type Bytes []byte

type binary struct {
	Base64 []byte `json:"base64"`
}

// MarshalJSON implements [json.Marshaler].
func (b Bytes) MarshalJSON() ([]byte, error) {
	if utf8.Valid(b) {
		if text, err := json.Marshal(string(b)); err != nil || len(text) <= len(b)+len(b)/2+64 {
			return text, err
		}
	}
	return json.Marshal(binary{b})
}

// UnmarshalJSON implements [json.Unmarshaler].
func (b *Bytes) UnmarshalJSON(data []byte) error {
	if bytes.HasPrefix(data, []byte("{")) {
		var form binary
		err := json.Unmarshal(data, &form)
		*b = form.Base64
		return err
	}
	var text string
	err := json.Unmarshal(data, &text)
	*b = Bytes(text)
	return err
}

// Header is an [http.Header] that survives JSON: HTTP allows values that are not UTF-8.
type Header map[string][]Bytes

// Pack returns h in its stored form.
func Pack(h http.Header) Header {
	packed := make(Header, len(h))
	for name, values := range h {
		for _, value := range values {
			packed[name] = append(packed[name], Bytes(value))
		}
	}
	return packed
}

// Unpack undoes [Pack]. Its result is never nil.
func (p Header) Unpack() http.Header {
	h := make(http.Header, len(p))
	for name, values := range p {
		for _, value := range values {
			h[name] = append(h[name], string(value))
		}
	}
	return h
}

// ReadAtMost reads up to limit bytes, and reports whether more followed. With an
// error, it returns what it had read.
func ReadAtMost(r io.Reader, limit int) (data []byte, more bool, err error) {
	data, err = io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(data) > limit {
		return data[:limit], true, nil
	}
	return data, false, err
}
