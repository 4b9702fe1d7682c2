package rest

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"meshflow/controller/internal/api"
)

// Answers from this size on are compressed, since they may cross the mesh.
const compressFrom = 2 << 10

// An httpError is an error with its HTTP status.
type httpError struct {
	status  int
	message string
}

func (r httpError) Error() string { return r.message }

func invalid(format string, args ...any) error {
	return httpError{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

func statusOf(err error) int {
	if r, ok := errors.AsType[httpError](err); ok {
		return r.status
	}
	switch {
	case errors.Is(err, api.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, api.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, api.ErrConflict):
		return http.StatusConflict
	case errors.Is(err, api.ErrLimit):
		return http.StatusTooManyRequests
	case errors.Is(err, context.Canceled), errors.Is(err, api.ErrNoQuorum):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

func (s *server) replyError(w http.ResponseWriter, r *http.Request, err error) {
	status := statusOf(err)
	if status == http.StatusInternalServerError {
		s.Log.Error("cannot answer a request", "method", r.Method, "resource", r.Pattern, "error", err)
	}
	_ = reply(w, r, status, object{"error": err.Error()}) // text always encodes
}

type object = map[string]any

// list makes an empty list [] in JSON, not null.
func list[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

func reply(w http.ResponseWriter, r *http.Request, status int, answer any) error {
	body, err := json.Marshal(answer)
	if err == nil {
		send(w, r, status, "application/json", append(body, '\n'))
	}
	return err
}

// send ignores errors: they mean that the client has gone.
func send(w http.ResponseWriter, r *http.Request, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	var out io.Writer = w
	if len(body) >= compressFrom && acceptsGzip(r) {
		w.Header().Set("Content-Encoding", "gzip")
		compressor, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
		defer compressor.Close()
		out = compressor
	}
	w.WriteHeader(status)
	_, _ = out.Write(body)
}

// acceptsGzip treats gzip with a q-value as not accepted, since that value may be zero.
func acceptsGzip(r *http.Request) bool {
	for coding := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		if strings.TrimSpace(coding) == "gzip" {
			return true
		}
	}
	return false
}

// decode reads a body of one JSON object, whatever its Content-Type: curl's default is another.
func decode(w http.ResponseWriter, r *http.Request, into any) error {
	return decodeUpTo(maxBodyBytes, w, r, into)
}

func decodeUpTo(limit int64, w http.ResponseWriter, r *http.Request, into any) error {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return httpError{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than the limit of %d bytes", limit)}
	} else if err != nil {
		return invalid("cannot read the body: %v", err)
	}
	if bytes.IndexByte(body, 0) >= 0 {
		return invalid("the body must be UTF-8, and looks like UTF-16")
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\ufeff"))))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return invalid("%s cannot be the %s", wrong.Field[strings.LastIndex(wrong.Field, ".")+1:], wrong.Value)
	} else if ok || errors.Is(err, io.EOF) {
		return invalid("the body must be a JSON object")
	} else if err != nil {
		return invalid("cannot read the body as JSON: %s", strings.TrimPrefix(err.Error(), "json: "))
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return invalid("the body goes on after its JSON object")
	}
	return nil
}
