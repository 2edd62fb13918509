// An SMSC on node-smpp. It prints each message that it takes as a line of JSON, sends the receipts
// that are asked for, and replies to a message that starts with "ping" as a phone would. A receipt
// for the text "cross" goes to another bind.
const smpp = require("smpp");

let lastId = 0xabc000;

function take(session, pdu) {
  const id = (++lastId).toString(16);
  const text = pdu.short_message.message;
  const back = { source_addr: pdu.destination_addr, destination_addr: pdu.source_addr };
  console.log(JSON.stringify({ at: performance.now() / 1000, to: pdu.destination_addr, text }));
  session.send(pdu.response({ message_id: id }));
  if (pdu.registered_delivery & 1) {
    const dates = "submit date:2601011200 done date:2601011201";
    const short_message = `id:${id} sub:001 dlvrd:001 ${dates} stat:DELIVRD err:000 text:`;
    const bind = text === "cross" ? server.sessions.find((other) => other !== session) : session;
    bind.deliver_sm({ ...back, esm_class: 4, short_message, receipted_message_id: id, message_state: 2 });
  }
  if (text.startsWith("ping")) session.deliver_sm({ ...back, short_message: "pong" });
}

const server = smpp.createServer((session) => {
  session.on("error", () => session.close());
  session.on("enquire_link", (pdu) => session.send(pdu.response()));
  session.on("unbind", (pdu) => session.send(pdu.response()));
  session.on("submit_sm", (pdu) => take(session, pdu));
  session.on("bind_transceiver", (pdu) => {
    const isKnown = pdu.system_id === "account" && pdu.password === "secret";
    session.send(pdu.response({ command_status: isKnown ? 0 : smpp.ESME_RINVPASWD }));
  });
});
server.listen(Number(process.argv[2]), "127.0.0.1");
