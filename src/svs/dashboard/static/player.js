// The controls of the page Listen.
import { tokenHeader } from "./forms.js";
import { Mixer } from "./mixer.js";

const SKIP_SECONDS = 2;
const byId = (id) => document.getElementById(id);
const radios = () => [...player.querySelectorAll("[name=take]")];
let player; // the element, while the page has one
let mixer;
let frame;

function draw() {
  const time = mixer.position;
  const clock = `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;
  byId("position").value = time;
  byId("position").ariaValueText = clock;
  byId("clock").textContent = clock;
  byId("play").ariaLabel = mixer.playing ? "Pause" : "Play";
  player.style.setProperty("--position", `${(100 * time) / mixer.seconds}%`);
  player.classList.toggle("playing", mixer.playing);
  cancelAnimationFrame(frame);
  if (mixer.playing) frame = requestAnimationFrame(draw);
}

function seek(time) {
  mixer.seek(time);
  draw();
}

function toggle() {
  if (mixer.playing) mixer.pause();
  else mixer.play();
  draw();
}

function choose(index) {
  if (!radios()[index]) return;
  radios()[index].checked = true;
  mixer.hear(index);
}

function remember() {
  if (!player) return;
  const take = radios().find((radio) => radio.checked).value;
  sessionStorage.setItem(player.dataset.song, JSON.stringify({ take, time: mixer.position }));
}

// Another stem or challenger is another player, which takes up where this one left off.
function begin() {
  if (byId("player") === player) return;
  const wasPlaying = mixer?.playing;
  remember();
  cancelAnimationFrame(frame);
  mixer?.close();
  player = byId("player");
  mixer = player && new Mixer(Number(byId("position").max));
  if (!player) return;
  const left = JSON.parse(sessionStorage.getItem(player.dataset.song)) ?? { time: 0 };
  choose(Math.max(radios().findIndex((radio) => radio.value === left.take), 0));
  seek(left.time);
  if (wasPlaying) toggle();
  const loading = byId("loading");
  mixer.load(radios().map((radio) => radio.dataset.audio)).then(
    () => loading.remove(),
    () => (loading.textContent = "· This browser cannot play it. Download it instead."),
  );
}

async function upload(input) {
  const state = byId("upload-state");
  const body = new FormData();
  body.append("file", input.files[0]);
  state.textContent = `Sending ${input.files[0].name}…`;
  input.value = "";
  try {
    const response = await fetch("/listen/uploads", { method: "POST", body, headers: await tokenHeader() });
    if (!response.ok) {
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      state.replaceChildren(...page.getElementById("problem").childNodes);
      return;
    }
    const query = new URLSearchParams(location.search);
    query.set("song", (await response.json()).song);
    location.search = query;
  } catch {
    state.textContent = "The upload was cut off. Check that the file is not too large, and try again.";
  }
}

document.addEventListener("click", ({ target, clientX }) => {
  if (target.closest("#play")) toggle();
  const picture = target.closest(".spectrogram");
  if (!picture) return;
  const { left, width } = picture.getBoundingClientRect();
  choose(radios().indexOf(picture.parentNode.querySelector("[name=take]")));
  seek(((clientX - left) / width) * mixer.seconds);
});

document.addEventListener("input", ({ target }) => {
  if (target.id === "position") seek(Number(target.value));
  if (target.name === "take") choose(radios().indexOf(target));
  if (target.id === "upload" && target.files.length) upload(target);
});

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (!player || event.ctrlKey || event.metaKey || event.altKey || target.matches("select, [type=file]")) return;
  if (/^[1-4]$/.test(key)) choose(key - 1);
  else if (key === " " && !target.matches("button")) toggle();
  else if (key === "ArrowLeft") seek(mixer.position - SKIP_SECONDS);
  else if (key === "ArrowRight") seek(mixer.position + SKIP_SECONDS);
  else return;
  event.preventDefault();
});

window.addEventListener("pagehide", remember);
document.addEventListener("updated", begin);
begin();
