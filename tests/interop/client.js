// A client on node-smpp. It sends one text, and prints its id, its receipt and the reply as JSON.
const smpp = require("smpp");

const [port, text] = process.argv.slice(2);
const heard = {};

const session = smpp.connect({ host: "127.0.0.1", port: Number(port) }, () => {
  session.bind_transceiver({ system_id: "alice", password: "secret" }, () => {
    const message = { source_addr: "12345", destination_addr: "9991", short_message: text };
    session.submit_sm({ ...message, registered_delivery: 1 }, (pdu) => (heard.id = pdu.message_id));
  });
});

session.on("deliver_sm", (pdu) => {
  session.send(pdu.response());
  if (pdu.esm_class & 4) heard.receipt = { id: pdu.receipted_message_id, text: pdu.short_message.message };
  else heard.reply = pdu.short_message.message;
  if (heard.receipt && heard.reply) {
    console.log(JSON.stringify(heard));
    session.unbind(() => session.close());
  }
});
