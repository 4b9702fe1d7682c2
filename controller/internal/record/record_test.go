package record

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"

	"meshflow/internal/testenv"
)

// The fixture never changes.
func TestARecordOfAnEarlierVersionEncodesToTheSameBytes(t *testing.T) {
	text, err := os.ReadFile("testdata/record-1.json")
	testenv.Check(t, err)
	var r Router
	testenv.Check(t, json.Unmarshal(text, &r))
	again, err := json.Marshal(r)
	testenv.Check(t, err)
	if !bytes.Equal(again, text) || len(r.Messages()) != 6 {
		t.Errorf("got %d messages and\n%s\nwant 6 and\n%s", len(r.Messages()), again, text)
	}
}
