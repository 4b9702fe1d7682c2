package rest

import (
	"encoding/json"
	"io"
	"net/http"
	"time"
)

// A quiet stream sends a comment this often, so that both ends notice when the other is gone.
const keepAlive = 15 * time.Second

// events streams what happens as server-sent events, until either side ends the stream. Mesh limits how many are open.
func (s *server) events(w http.ResponseWriter, r *http.Request) error {
	events, err := s.Mesh.Events(r.Context())
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	control := http.NewResponseController(w)
	write := func(text string) bool {
		if _, err := s.authorize(r); err != nil { // its token has been revoked
			return false
		}
		_ = control.SetWriteDeadline(time.Now().Add(clientTimeout)) // if the connection is broken, so is the write
		_, err := io.WriteString(w, text+"\n\n")
		return err == nil && control.Flush() == nil
	}
	for open := write(": subscribed") && r.Method != http.MethodHead; open; {
		select {
		case event, more := <-events:
			data, err := json.Marshal(event)
			open = more && err == nil && write("data: "+string(data))
		case <-time.After(keepAlive):
			open = write(": quiet")
		case <-r.Context().Done():
			open = false
		}
	}
	return nil
}
